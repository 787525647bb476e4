"""Keep an unfinished run's trials when a file that says whose they are is damaged."""

from pathlib import Path

from bipedjax.errors import InputError, OccupiedError
from bipedjax.io.folder import lost_manifest
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.progress import Observer
from bipedjax.study.calibration import load_calibration
from bipedjax.study.evaluate import IDENTITY, discard_damaged
from bipedjax.study.experiment import Experiment


def require_own_trials(
    experiment: Experiment, place: Path, calibrated: bool, observer: Observer
) -> None:
    """Each chunk also holds its experiment's identity, which then stands in for those files."""
    damaged = [place / "run.json"] if lost_manifest(place.parent) else []
    try:
        if calibrated:
            load_calibration(place / "calibration.json")
    except InputError:
        damaged.append(place / "calibration.json")
    if not damaged:
        return
    chunks, names = Chunks(place), " and ".join(map(str, damaged))
    discard_damaged(chunks, observer)
    if chunks.finished() and chunks.texts(IDENTITY) != [experiment.identity]:
        raise OccupiedError(
            f"{names} cannot be read, and the finished trials there are not this run's. To keep "
            "them, repeat the command that began them. Otherwise choose another --out."
        )
    observer.notice(f"{names} cannot be read. The finished trials are this run's, and are kept.")
