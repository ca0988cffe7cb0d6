"""The process of Barboni, Grazzi and Zanella, in which all neighbours compete for each jump."""
