"""A rule of one's own: shoots lengthen with light, and with their height in the crown."""

import calibrate


def length_factor(shoots, values):
    by_light = shoots.light ** values["light_exponent"]
    by_height = 1 - values["low_shoot_penalty"] * (1 - shoots.crown_position)
    return by_light * by_height * values["side_shoot_factor"] ** (shoots.order - 1)


calibrate.register_elongation(
    "acrotony",
    length_factor,
    [
        calibrate.Parameter("light_exponent", 1.5, (0.5, 3.0)),
        calibrate.Parameter("low_shoot_penalty", 0.2, (0.0, 0.8)),
        calibrate.Parameter("side_shoot_factor", 0.8, (0.5, 1.0)),
    ],
)
