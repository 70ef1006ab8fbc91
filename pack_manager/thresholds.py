"""When alerts are raised."""

from pydantic import BaseModel, ConfigDict


class Thresholds(BaseModel):
    """The sizes that matter. A field's docstring is its entry in the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)
