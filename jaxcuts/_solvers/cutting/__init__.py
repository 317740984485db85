"""What the cutting-plane solvers share.

- `query`: one oracle call, which gives an `Answer` with its `Cuts`.
- `Record`: what the answers so far establish, whichever method chose the points.
- `certify`: a `Report` from any non-negative weights on stored cuts.
- `AbstractCuttingPlanes`: a step as `propose`, `ask`, `observe`, and derivatives through cuts.

A solver's state holds a `Record`, a store (`empty_store`, `Cuts.write`) and its own geometry:

    def init(self, problem, start):         # makes no oracle call
        return State(Record.blank(self, problem, start.x), self.empty_store(...), next=start.x)

    def propose(self, problem, state):
        return state.next

    def observe(self, problem, state, answer, running):
        record = state.record.note(self, problem, answer, state.cuts)
        cuts = state.cuts.write(rows_of_your_choice, answer.cuts)
        ...                                 # recentre, which gives weights and the next point

    def report(self, problem, state):
        return certify(self, problem, state.record, state.cuts, state.weights)
"""

from ..._numerics.cut_store import Cuts
from .base import AbstractCuttingPlanes
from .certificate import certify, sure_heights
from .query import WHOLE, Answer, Sizes, fingerprint, query
from .record import Record

__all__ = [
    "WHOLE",
    "AbstractCuttingPlanes",
    "Answer",
    "Cuts",
    "Record",
    "Sizes",
    "certify",
    "fingerprint",
    "query",
    "sure_heights",
]
