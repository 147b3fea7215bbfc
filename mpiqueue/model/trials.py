"""Short runs on one rank and outside the run loop, which a plan is made from."""

from mpiqueue.model.description import Case
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.slices import chunks
from mpiqueue.stats.stretches import stretch_ends
from mpiqueue.stats.tallies import Arrays, Record, add_into, added, percentile_sums, stack


def trial_records(case: Case, replications: range) -> list[Record]:
    """Enough of a record for the estimates. A lone replication in steady state has its batches."""
    model, records = case.description, []
    engine, batched = model.engine(case, Group()), model.batched and len(replications) == 1
    for start in range(0, len(replications), engine.pack):
        pack, done = replications[start : start + engine.pack], 0
        state, batches, paths, histograms = engine.start(pack), [], [], Arrays()
        for end in stretch_ends(case.warmup, case.horizon, batched):
            sums, bins = Arrays(), Arrays()
            for first, count in chunks(done, end - done, engine.stride(len(pack))):
                tallies = engine.advance(state, pack, first, count)
                add_into(sums, tallies.sums)
                add_into(bins, tallies.histograms)
                paths.append(tallies.paths)
            if done >= case.warmup:
                batches.append(sums | percentile_sums(bins, sums["count"], model.percents))
                add_into(histograms, bins)
            done = end
        total = added([*batches, engine.remainder(state)])
        pooled = {name: counts.sum(axis=0) for name, counts in histograms.items()}
        own = stack(batches) if batched else {}
        records.append(Record(pack, done, total, stack(paths, 1), pooled, own, {}))
    return records
