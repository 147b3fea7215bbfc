"""Cures for SLURM's refusals, and for its reasons to keep a job pending for ever.

The codes are those of slurm.schedmd.com/job_reason_codes.html.
"""

import re

_SHORTER = "a shorter --time, as a task goes on from its checkpoint"
_RELEASE = "it is held; scontrol release lets it go"

#: A pattern for the whole reason, and what to say. Waiting cures none of them.
_BLOCKED = {
    r"PartitionTimeLimit|\w*MaxWall\w*": f"its time limit is too long; submit with {_SHORTER}",
    r"PartitionNodeLimit|PartitionConfig|BadConstraints|MaxMemPerLimit": (
        "the partition has no nodes that fit it; change --nodes, --tasks, --partition or --sbatch"
    ),
    r"(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?": (
        "it asks for more than one job may have; ask for less, or for another QOS"
    ),
    r"QOSMin\w+": "it asks for less than its QOS requires; ask for more, or for another QOS",
    r"InvalidAccount|AccountNotAllowed": "its account may not run there; give another --account",
    r"InvalidQOS|QOSNotAllowed": "its QOS may not run there; give another in --sbatch=--qos=NAME",
    r"(QOS|Assoc)Grp(CPU|Billing|GRES|Node|Mem|Memory)Minutes(Limit)?|(QOS|Assoc)GrpWallLimit": (
        "the allocation has too little time left; give a shorter --time or another --account"
    ),
    r"Partition(Down|Inactive)": "its partition is closed; give another --partition, or ask why",
    r"Reservation(Deleted|Invalid)": "its reservation is gone; submit without it",
    r"DependencyNeverSatisfied": "it depends on a job that failed; submit without that dependency",
    r"JobHeldAdmin": "an administrator holds it; ask why",
    r"JobHeldUser|JobHoldMaxRequeue|.*requeued.held.*": _RELEASE,
}


def why_blocked(reason: str) -> str | None:
    """The cause and cure, if a job that is pending for this reason will not start by itself."""
    return next((text for code, text in _BLOCKED.items() if re.fullmatch(code, reason)), None)


def for_refusal(message: str, tasks: int) -> str | None:
    """The cure for sbatch's refusal of an array, if a limit of the site's is the cause."""
    fewer = (
        f"each of the array's {tasks:,} tasks counts as a job, whatever the throttle, so raise "
        "--units-per-task to have fewer, or wait for your other jobs to end"
        if tasks > 1
        else "wait for your other jobs to end, as the array and its merge are two more"
    )
    if re.search(r"Submit\w*(Limit|Account)|Invalid job array", message):
        return fewer
    if re.search(r"MaxWall|time limit is invalid", message):
        return f"give {_SHORTER}"
    # Without a code of its own, this one message stands for every limit of the accounts.
    if "job submit limit" in message and not re.search(r"\b(QOS|Assoc|Max)[A-Z]\w+", message):
        return f"{fewer}; or else give {_SHORTER}"
    return None
