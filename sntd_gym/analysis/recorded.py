"""A result from steps that are all at hand."""

from dataclasses import replace

from sntd_gym.analysis.analysis import Analysis
from sntd_gym.analysis.arithmetic import arithmetic
from sntd_gym.analysis.question import Question
from sntd_gym.analysis.side import Side, choose_estimators
from sntd_gym.data.provenance import Provenance
from sntd_gym.data.transitions import Transitions
from sntd_gym.results.result import Result


def analyse_steps(question: Question, provenance: Provenance, steps: Transitions) -> Result:
    """Every episode counts, in the order of its start. All steps are the pilot."""
    side = Side(question, provenance, None)
    side.encode(steps, for_pilot=True)
    with arithmetic(side):
        (series,) = choose_estimators([side], [side.end_pilot()])
        analysis = Analysis.start([side])
        analysis.add(0, series)
    result = replace(analysis.look(), episodes=analysis.episodes())
    return replace(result, path=[result])
