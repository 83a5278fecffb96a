from streamsolve.steppers.phase.papers.single_index import SingleIndex as SingleIndex
