from streamsolve.steppers.phase.papers.tanh import RTanhWFL as RTanhWFL
from streamsolve.steppers.phase.papers.tanh import TanhWFL as TanhWFL
from streamsolve.steppers.phase.papers.tanh import TanhWFQ as TanhWFQ
