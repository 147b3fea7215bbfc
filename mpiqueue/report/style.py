"""The style sheet of the page."""

STYLE = """\
:root { --ink: #1c2430; --soft: #566173; --line: #dfe3e9; --tint: #f5f7fa;
  --blue: #0072b2; }
* { box-sizing: border-box; }
body { margin: 0; color: var(--ink); background: #fff; border-top: 5px solid var(--blue);
  font: 16px/1.55 system-ui, -apple-system, "Segoe UI", Roboto, "Liberation Sans", sans-serif; }
main { max-width: 1060px; margin: 0 auto; padding: 32px 24px 56px;
  overflow-wrap: break-word; }
h1 { font-size: 2rem; line-height: 1.2; margin: 4px 0 14px; letter-spacing: -0.01em; }
h2 { font-size: 1.25rem; margin: 40px 0 16px; padding-bottom: 6px;
  border-bottom: 1px solid var(--line); }
h3 { font-size: 1rem; margin: 20px 0 6px; }
p { margin: 10px 0; max-width: 58em; }
.soft, figcaption { color: var(--soft); font-size: 0.875rem; }
.notes { margin: 20px 0; padding: 10px 18px 10px 34px; background: #fff8e8;
  border-left: 4px solid #e69f00; font-size: 0.94rem; }
.cards { display: flex; flex-wrap: wrap; gap: 12px; margin: 22px 0; }
.cards div { flex: 1; white-space: nowrap;
  padding: 12px 16px; background: var(--tint); border-radius: 8px; }
.cards p { margin: 0; }
.cards b { font-size: 1.3rem; font-weight: 600; }
.gallery { display: grid; grid-template-columns: 1fr 1fr; gap: 30px 32px; }
figure { margin: 0; min-width: 0; break-inside: avoid; }
figure h3 { margin-top: 0; }
figure.wide { grid-column: 1 / -1; }
img { display: block; width: 100%; margin-bottom: 4px; }
.gallery > div { min-width: 0; }
.scroll { overflow: auto; margin: 8px 0; width: fit-content;
  max-width: 100%; }
.long { max-height: 640px; }
table { border-collapse: collapse; font-size: 0.875rem; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 10px; text-align: right; white-space: nowrap;
  border-bottom: 1px solid var(--line); }
th { position: sticky; top: 0; background: var(--tint); font-weight: 600;
  white-space: normal; vertical-align: bottom; }
.t { text-align: left; white-space: normal; }
td.t { max-width: 44em; }
.soft { max-width: none; }
tbody tr:hover { background: var(--tint); }
details { margin: 14px 0; }
summary { cursor: pointer; color: var(--blue); }
@media screen and (max-width: 720px) {
  .gallery { grid-template-columns: 1fr; }
  figure.wide { overflow-x: auto; }
  figure.wide img { min-width: 640px; }
}
@media print {
  body { font-size: 11px; border: 0; }
  h2, h3 { break-after: avoid; }
  .scroll { max-height: none; overflow: visible; }
}
"""
