"""`station.toml` as pydantic models."""
