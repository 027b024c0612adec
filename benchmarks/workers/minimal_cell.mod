: The channels that cell_task.py describes, for NEURON.

NEURON {
    SUFFIX minimal
    NONSPECIFIC_CURRENT i
    RANGE g_leak, e_leak, g_na, g_k, g_m, g_h, e_na, e_k, v_t, v_h, tau_m, pace_na, pace_k
    RANGE e_h, k_h, tau_h
}

PARAMETER { g_leak e_leak g_na g_k g_m g_h e_na e_k v_t v_h tau_m pace_na pace_k e_h k_h tau_h }

ASSIGNED { v i m_on m_off h_on h_off n_on n_off p_steady p_rate r_steady }

STATE { m h n p r }

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = g_leak * (v - e_leak) + g_na * m * m * m * h * (v - e_na) + g_h * r * (v - e_h)
    i = i + (g_k * n * n * n * n + g_m * p) * (v - e_k)
}

INITIAL {
    rates(v)
    m = m_on / (m_on + m_off)
    h = h_on / (h_on + h_off)
    n = n_on / (n_on + n_off)
    p = p_steady
    r = r_steady
}

DERIVATIVE gates {
    rates(v)
    m' = pace_na * (m_on * (1 - m) - m_off * m)
    h' = pace_na * (h_on * (1 - h) - h_off * h)
    n' = pace_k * (n_on * (1 - n) - n_off * n)
    p' = p_rate * (p_steady - p)
    r' = (r_steady - r) / tau_h
}

PROCEDURE rates(v) {
    LOCAL u, growth
    u = v - v_t
    m_on = 1.28 * rising((u - 13) / 4)
    m_off = 1.4 * rising((40 - u) / 5)
    h_on = 0.128 * exp((17 - u) / 18)
    h_off = 4 / (1 + exp((40 - u) / 5))
    n_on = 0.16 * rising((u - 15) / 5)
    n_off = 0.5 * exp((10 - u) / 40)
    growth = exp((v + 35) / 20)
    p_steady = 1 / (1 + 1 / (growth * growth))
    p_rate = (3.3 * growth + 1 / growth) / tau_m
    r_steady = 1 / (1 + exp((v - v_h) / k_h))
}

FUNCTION rising(x) {
    if (fabs(x) < 1e-6) {
        rising = 1
    } else {
        rising = x / (1 - exp(-x))
    }
}
