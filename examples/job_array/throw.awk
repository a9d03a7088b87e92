# How far a ball flies against quadratic drag, in metres, for a speed in m/s and an angle in degrees.
BEGIN {
    drag = 0.02; gravity = 9.81; step = 1e-4
    radians = angle * atan2(0, -1) / 180
    u = speed * cos(radians); w = speed * sin(radians)
    do {
        slowing = drag * sqrt(u * u + w * w)
        u -= step * slowing * u; w -= step * (slowing * w + gravity)
        x += step * u; z += step * w
    } while (z > 0)
    printf "%.10g\n", x - z * u / w
}
