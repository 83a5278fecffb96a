from streamsolve.steppers.phase.papers.median import MedianRWF as MedianRWF
from streamsolve.steppers.phase.papers.median import MedianTWF as MedianTWF
