"""The evidence on which values are screened."""
