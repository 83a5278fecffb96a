from streamsolve.steppers.phase.papers.huber_half import HuberHalf as HuberHalf
