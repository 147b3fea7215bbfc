"""Short runs on one rank and outside the run loop, which a plan is made from."""

from mpiqueue.model.description import Case
from mpiqueue.model.pack import Pack
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.slices import chunks
from mpiqueue.stats.stretches import stretch_ends
from mpiqueue.stats.tallies import Record


def trial_records(case: Case, replications: range) -> list[Record]:
    """Enough of a record for the estimates, with no test of drift. A lone replication in steady
    state has its batches."""
    model, records = case.description, []
    engine, batched = model.engine(case, Group()), model.batched and len(replications) == 1
    for start in range(0, len(replications), engine.pack):
        chosen = replications[start : start + engine.pack]
        pack = Pack(chosen, engine.start(chosen), case.horizon)
        for end in stretch_ends(case.warmup, case.horizon, batched):
            warm = pack.done >= case.warmup
            for first, count in chunks(pack.done, end - pack.done, engine.stride(len(chosen))):
                tallies = engine.advance(pack.state, chosen, first, count)
                pack.add(tallies, warm=warm, batched=batched and warm)
            pack.done = end
            if batched and warm:
                pack.close_stretch(model.percents, warm=True)
        records.append(pack.record(engine, model.percents))
    return records
