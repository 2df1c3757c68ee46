"""The headline tables: hilbert beside the strongest peers. They need no outside data."""

from . import fields, images, projections
from .harness import Settings


def run(settings: Settings) -> None:
    """Print the three tables."""
    settings.report("Problems on meshes", fields.cases(settings))
    settings.report("Total variation", images.cases(settings))
    settings.report("Projections onto subspaces", projections.cases(settings))
