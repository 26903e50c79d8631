"""A policy's demonstrations as a Minari data set. ``docs/datasets.md`` describes them for users."""

from beamgym.errors import missing_extra

try:
    import minari  # noqa: F401
except ImportError as error:
    raise missing_extra("minari", "minari") from error

from beamgym.datasets.recording import FORMAT_VERSION, REFERENCE_EPISODES, REFERENCES, record_dataset
from beamgym.seeds import TRAINING_SEED

__all__ = ["FORMAT_VERSION", "REFERENCES", "REFERENCE_EPISODES", "TRAINING_SEED", "record_dataset"]
