/* The controller's limits on the rate and the range of u. The PC's loop, the simulation, the replay of a log
 * and a controller on a board all call this one function. */
#ifndef PDL_LIMITER_H
#define PDL_LIMITER_H

/* A board includes its pdl_settings.h first, which chooses the precision. */
#ifndef PDL_REAL
#define PDL_REAL double
#endif

/* A NaN passes through, so that the caller can trip on it. */
static inline PDL_REAL pdl_clamp(PDL_REAL value, PDL_REAL low, PDL_REAL high) {
    if (value < low) value = low;
    return value > high ? high : value;
}

/* One channel's command: `demand` within `step` of the last command, and then from `low` to `high`.
 *
 * On a missed tick it also stays within `step` of the command of the last tick that was not missed. A ramp
 * that went on while the actuator stood still would reach it as one jump. */
static inline PDL_REAL pdl_limit(PDL_REAL demand, PDL_REAL last, PDL_REAL last_unmissed, int missed,
                                 PDL_REAL step, PDL_REAL low, PDL_REAL high) {
    PDL_REAL u = pdl_clamp(demand, last - step, last + step);
    if (missed) u = pdl_clamp(u, last_unmissed - step, last_unmissed + step);
    return pdl_clamp(u, low, high);
}

#endif
