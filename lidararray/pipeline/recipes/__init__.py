"""How each stored group is made from a scene."""
