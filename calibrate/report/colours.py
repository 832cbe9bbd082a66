"""The colours of a drawn tree."""

# Okabe and Ito's colours, which colour-blind readers can tell apart. The stem is first.
ORDER_COLOURS = ("#3b2a1a", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
WOOD_COLOUR = "#5b3f27"
NEEDLE_COLOUR = "#2e7d32"
