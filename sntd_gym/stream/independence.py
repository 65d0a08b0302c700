"""Whether several envs are one task, leave each other alone, and forget everything at a reset."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

import gymnasium as gym

from sntd_gym.stream import usage
from sntd_gym.stream.bank import Bank, action_masks
from sntd_gym.stream.copies import reseed, state_of
from sntd_gym.stream.known import AGENT_LIBRARIES, is_a, layers, library_of
from sntd_gym.stream.policies import Actor
from sntd_gym.stream.randomness import PrivateGlobals, Stream, derive
from sntd_gym.stream.snapshot import Snapshot, entries_of, is_env, methods

# Their envs and wrappers are known to keep nothing past a reset, other than running statistics.
_KNOWN = {"gymnasium", "ale_py", "sntd_gym", *AGENT_LIBRARIES}


def _is_known(layer: Any) -> bool:
    is_learning = is_a(layer, {"NormalizeObservation", "NormalizeReward"}) and layer.update_running_mean
    is_theirs = library_of(type(layer)) in _KNOWN or type(layer).__name__ == "PatchedTimeLimit"
    functions = filter(callable, vars(layer).values())  # Such as the one that a TransformObservation was given.
    return is_theirs and not is_learning and all(Snapshot(each).is_inert(entries_of(each)) for each in functions)


def is_known(env: gym.Env) -> bool:
    """Whether it is built of the libraries' own classes, and holds no function that keeps a state."""
    return all(map(_is_known, layers(env)))


def _codes(objects: list[Any]) -> set[CodeType]:
    return {method.__code__ for kind in set(map(type, objects)) for method in methods(kind)}


def kept_past_reset(env: gym.Env) -> str:
    """The variables that, by the env's source, carry over from one episode to the next."""
    own = [layer for layer in layers(env) if library_of(type(layer)) not in _KNOWN]
    rebuilt = usage.set_by_reset(_codes(own))
    lasting = [each for layer in own for name, each in vars(layer).items() if name not in rebuilt and not is_env(each)]
    own += Snapshot(*lasting).objects.values()
    held = {name for each in own for name in [*getattr(each, "__dict__", ()), *vars(type(each))]}
    return ", ".join([*sorted(usage.never_reset(_codes(own)) & held), *state_of(env).iterators])


@dataclass
class Finding:
    """What came of trying two envs.

    Attributes:
        reason: Why the envs cannot serve as lanes, if they cannot.
        interferes: Whether the same seed and actions led elsewhere.
        careless: Whether the env draws on the global generators.
    """

    reason: str = ""
    interferes: bool = False
    careless: bool = False
    steps: int = 0


class _Examiner:
    def __init__(self, bank: Bank, actor: Actor, steps: int) -> None:
        self._bank, self._actor, self._steps, self.finding = bank, actor, steps, Finding()
        found = [state_of(env).generators for env in bank.envs.values()]
        self._shared = set.intersection(*({*map(id, each)} for each in found))

    def play(self, lane: int, seed: int, actions: list[Any]) -> Iterator[Any]:
        """Yield what each step shows. The policy supplies the actions that the list does not yet hold."""
        bank, env, private = self._bank, self._bank.envs[lane], PrivateGlobals(seed)
        env.unwrapped.np_random  # noqa: B018  # It is made when first read, and must be in every list alike.
        reseed([each for each in state_of(env).generators if id(each) not in self._shared], seed)
        ends: Any = True
        reached, rewards = [None, None], [0.0, 0.0]
        for t in range(self._steps):
            if ends:
                with private.active():
                    (seen,) = bank.reset([(lane, (None if t else seed % 2**32, True))])
                yield Snapshot(seen)
            if t == len(actions):
                masks = action_masks(env)[None] if self._actor.needs_masks else None
                actions.append(self._actor.act_one(seen, bool(ends), masks))
            self.finding.steps += 1
            with private.active():
                ends = bank.step([lane], {lane: actions[t]}, reached, rewards)
            seen = reached[lane]
            yield Snapshot(seen, rewards[lane], [end.terminated for end in ends])
        self.finding.careless = self.finding.careless or private.was_used()

    def examine(self, seed: int) -> None:
        """Each env plays by itself. Then both play at once, each with the other's seed and actions."""
        seeds, envs = [derive(seed, Stream.EXAMINATION, lane) for lane in (0, 1)], self._bank.envs
        actions: list[list[Any]] = [[], []]
        alone, states = [], []
        for lane in (0, 1):
            alone.append(list(self.play(lane, seeds[lane], actions[lane])))
            states.append(state_of(envs[lane]))
        plays = [self.play(1 - i, seeds[i], actions[i]) for i in (0, 1)]
        for t in range(max(map(len, alone)) + 1):
            for play, expected in zip(plays, alone, strict=True):
                found = next(play, None)
                if (found is None) != (t >= len(expected)) or (found is not None and found != expected[t]):
                    self.finding.reason = "two of them, given the same seed and actions, did not do the same"
                    self.finding.interferes = True
                    return
        if names := states[0].iterators + [
            name for i in (0, 1) for name in state_of(envs[1 - i]).differences(states[i])
        ]:
            self.finding.reason = f"{names[0]} outlives reset(), or differs between two of them"


def examine(bank: Bank, actor: Actor, steps: int, seed: int) -> Finding:
    """Try a bank of two envs for `steps` steps, four times over. The policy is left as it was."""
    examiner, before = _Examiner(bank, actor, steps), Snapshot(actor.policy if actor.is_the_users_code else None)
    actor.seed(derive(seed, Stream.EXAMINATION))
    try:
        with actor.active():
            examiner.examine(seed)
    except Exception as error:  # If the fault is the env's or the policy's own, the plain loop will meet it too.
        examiner.finding.reason, examiner.finding.interferes = f"two of them together raised {error!r}", True
    finally:
        before.restore()
    return examiner.finding
