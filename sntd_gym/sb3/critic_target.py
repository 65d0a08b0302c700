"""What an agent's critic is trained to predict, and whether an evaluation measures just that."""

import math
from dataclasses import replace
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from sntd_gym.data.critic import CriticTarget
from sntd_gym.data.transitions import Boundary
from sntd_gym.estimators.contrasts import CriticBias
from sntd_gym.estimators.question import CRITIC_BIAS, Question
from sntd_gym.rollouts.envs import Envs
from sntd_gym.rollouts.known import is_known_layer
from sntd_gym.rollouts.making import misleading_wrappers
from sntd_gym.rollouts.task import constants, profile
from sntd_gym.sb3.critic import has_critic
from sntd_gym.sb3.envs import vec_layers, visit
from sntd_gym.sb3.normalizers import had_vec_normalize, has_statistics
from sntd_gym.sb3.snapshots import has_training_env, training_env_of
from sntd_gym.sb3.stacks import Stack, differences, outer_layers

_LOAD_AS_SAVED = (
    "Load the model with its VecNormalize as that was saved: PPO.load(path, VecNormalize.load(file, vec_env))."
)


def why_no_bias(model: Any) -> str:
    """Why we cannot measure the bias of this agent's critic at all, or "" if we can."""
    name = type(model).__name__
    if not isinstance(model, BaseAlgorithm):
        return f"{name} is only a policy, which does not say what its critic was trained on. Pass the model"
    if hasattr(model.policy, "lstm_actor"):
        return f"{name} has a recurrent critic, whose state in the middle of an episode is out of our reach"
    if not (isinstance(model, OnPolicyAlgorithm | OffPolicyAlgorithm) and has_critic(model.policy)):
        return f"{name} has no critic that we can read"
    return ""


def has_bonus(model: Any) -> bool:
    """Whether the critic counts an entropy bonus, as those of SAC, TQC and CrossQ do."""
    return hasattr(model, "target_entropy")


def entropy_coefficient(model: Any) -> float:
    learned = getattr(model, "log_ent_coef", None)
    return float(model.ent_coef) if learned is None else math.exp(learned.item())


def follows_sampled_policy(model: Any) -> bool:
    return isinstance(model, OnPolicyAlgorithm) or has_bonus(model)


def plays_own_policy(model: Any, deterministic: bool) -> bool:
    """Whether an evaluation plays the policy whose value the critic learns. TD3 and DDPG play no other."""
    if follows_sampled_policy(model):
        return not deterministic
    return deterministic or not hasattr(model, "exploration_rate")


def own_boundary(model: Any) -> Boundary:
    bootstraps = getattr(getattr(model, "replay_buffer", None), "handle_timeout_termination", True)
    return Boundary(model.gamma, "zero", "bootstrap" if bootstraps else "terminal")


class RewardScale:
    """The env's units of reward that one unit of the critic's stands for.

    Attributes:
        doubt: Why that cannot be told, with the remedy. It is empty if it can.
    """

    def __init__(self, model: Any, envs: Envs) -> None:
        self._normalizer: VecNormalize | None = None
        self.doubt = ""
        if not isinstance(model, BaseAlgorithm):
            return
        normalizer = next(vec_layers(model.get_vec_normalize_env()))  # It may be watched.
        may_have_had_one = isinstance(model, OffPolicyAlgorithm) and not has_training_env(model)
        if normalizer is None and (had_vec_normalize(model) or may_have_had_one):
            own = [layer for layer in vec_layers(getattr(envs, "env", None)) if isinstance(layer, VecNormalize)]
            normalizer = next((layer for layer in own if has_statistics(layer, "ret_rms")), None)
            if normalizer is None and (own or had_vec_normalize(model)):
                self.doubt = f"The scale of the rewards that the critic learned is unknown. {_LOAD_AS_SAVED}"
        if normalizer is None:
            return
        modes = getattr(envs, "modes_as_found", {}).get(id(normalizer), vars(normalizer))
        if modes["norm_reward"]:
            self._normalizer = normalizer
        elif not modes["training"]:  # It is the custom to turn both off for a test.
            self.doubt = f"VecNormalize no longer shows whether it scaled the rewards in training. {_LOAD_AS_SAVED}"

    @property
    def factor(self) -> float:
        normalizer = self._normalizer
        return 1.0 if normalizer is None else math.sqrt(normalizer.ret_rms.var + normalizer.epsilon)

    @property
    def largest_reward(self) -> float:
        return math.inf if self._normalizer is None else self._normalizer.clip_reward * self.factor


def _other_policy(model: Any, deterministic: bool) -> str:
    if not plays_own_policy(model, deterministic):
        kind = "sampled" if deterministic else "greedy"
        return f"The critic learns the value of the {kind} policy. Pass deterministic={not deterministic}."
    is_redrawn_as_in_training = isinstance(model, OnPolicyAlgorithm) and 0 < model.sde_sample_freq <= model.n_steps
    if model.use_sde and not is_redrawn_as_in_training:
        return (
            "Under gSDE, the critic learns the value of noise that is drawn anew at other steps than an evaluation's. "
            "Train with use_sde=False, or an on-policy agent with an sde_sample_freq."
        )
    return ""


def _other_boundary(model: Any, boundary: Boundary) -> str:
    own = vars(own_boundary(model))
    needed = [f"{name}={value!r}".replace("'", '"') for name, value in own.items() if vars(boundary)[name] != value]
    return f"The critic learns another return than this evaluation's. Pass {', '.join(needed)}." if needed else ""


def _comparable(stack: Stack, has_limit: bool, has_constants: bool) -> Stack:
    """Without what leaves a critic's target as it is."""
    outer = [layer for layer in stack.outer if layer.name != "VecNormalize"]
    first = stack.first if has_limit or stack.first is None else stack.first._replace(time_limit=None)
    return Stack(outer, first, stack.constants if has_constants else {})


def _other_env(model: BaseAlgorithm, envs: Envs) -> str:
    if "NormalizeReward" in (envs.visit(misleading_wrappers, [0])[0] or []):
        return "NormalizeReward has another scale here than in training. Train under VecNormalize in its place."
    training = training_env_of(model)
    if training is None:
        return ""
    outer = outer_layers(envs.env) if hasattr(envs, "env") else []
    own = Stack(outer, envs.visit(profile, [0])[0], envs.visit(constants, [0])[0] or {})
    has_limit = own_boundary(model).truncation == "terminal"
    has_constants = bool(envs.visit(_is_base_known, [0])[0])  # The attributes of other envs may differ by chance.
    grave, others = differences(*(_comparable(stack, has_limit, has_constants) for stack in (own, training.stack)))
    if not (grave or others):
        return ""
    return f"The critic was trained on another env: {'; '.join([*grave, *others])}. Evaluate on one like it."


def _is_base_known(env: Any) -> bool:
    return is_known_layer(env.unwrapped)


def target_of(model: Any, envs: Envs, boundary: Boundary, deterministic: bool, scale: RewardScale) -> CriticTarget:
    if reason := why_no_bias(model):
        raise TypeError(f"CriticBias cannot be measured, as {reason}. Leave it out.")
    mismatches = (
        _other_policy(model, deterministic),
        _other_boundary(model, boundary),
        scale.doubt,
        _other_env(model, envs),
    )
    return CriticTarget(" ".join(filter(None, mismatches)), has_bonus(model), scale.largest_reward)


def with_bias(question: Question, model: Any, critic: bool | None) -> tuple[Question, Question | None]:
    """A callback's question, with the row of the bias if that costs no steps, and else that of a run for the row."""
    reason = why_no_bias(model)
    if critic and reason:
        raise TypeError(f"critic=True cannot be met, as {reason}. Leave it out.")
    if critic is False or reason:
        return question, None
    has_default_rows = question.default_contrasts and question.design is None and question.needs_values
    is_free = has_default_rows and plays_own_policy(model, question.deterministic)
    if is_free and (critic is None or question.boundary == own_boundary(model)):
        return question.with_critic_bias(), None
    if critic is None:
        return question, None
    return question, replace(
        question,
        contrasts={CRITIC_BIAS: CriticBias()},
        default_contrasts=False,
        unasked=(),
        boundary=own_boundary(model),
        deterministic=not follows_sampled_policy(model),
        features=None,
        design=None,
        band=False,
        until=None,
    )


def incomparable(model: Any, boundary: Boundary, deterministic: bool, same_env: bool) -> list[str]:
    """The reasons why the critic's own output at the starts estimates something else than "start"."""
    normalizer = model.get_vec_normalize_env()
    smoothed = min(getattr(model, "target_policy_noise", 0), getattr(model, "target_noise_clip", 0)) > 0
    wrappers = visit(model.get_env(), misleading_wrappers, [0])[0] or []
    reasons = {
        "normalized rewards": (normalizer is not None and normalizer.norm_reward) or "NormalizeReward" in wrappers,
        "another env": not same_env,
        "time limits taken as ends": own_boundary(model).truncation == "terminal",
        "entropy bonus": has_bonus(model),
        "another policy": smoothed or not plays_own_policy(model, deterministic),
        "another gamma": boundary.gamma != model.gamma,
        "another task": (boundary.terminal, boundary.truncation) != ("zero", "bootstrap"),
    }
    return [reason for reason, holds in reasons.items() if holds]
