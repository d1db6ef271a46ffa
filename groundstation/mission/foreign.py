"""The base of every mapping that is read from another program's file."""

from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator


class Foreign(BaseModel):
    """Keys that mean nothing here are passed over, and so are empty ones."""

    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _lower_case(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {str(key).lower(): value for key, value in data.items() if value is not None}
