"""The overlap function from many nights of Raman measurements."""
