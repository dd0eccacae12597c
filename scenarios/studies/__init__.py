"""Many runs of one scenario, over seeds and varied settings, pooled into one table."""

from .conduct import study
from .findings import Study

__all__ = ["Study", "study"]
