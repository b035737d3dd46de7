"""The tests of an instrument that network stations hand in. Limits marked ATLAS are the defaults of ACTRIS's tool."""
