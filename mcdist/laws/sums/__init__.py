"""Rare values of sums of independent terms.

tilting.py        `TiltedSum`, for light tails
tilt_families.py  `TiltFamily`, and the built-in families
heavy_tails.py    `asmussen_kroese`, for heavy tails
"""
