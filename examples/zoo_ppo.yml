# python -m rl_zoo3.train --algo ppo --env CartPole-v1 --conf-file examples/zoo_ppo.yml
CartPole-v1:
  policy: MlpPolicy
  n_timesteps: 50000
  n_envs: 8
  n_steps: 32
  batch_size: 256
  n_epochs: 20
  gamma: 0.98
  gae_lambda: 0.8
  learning_rate: 0.001
  normalize: true
  callback:
    - sntd_gym.SNInferenceCallback:
        eval_env: CartPole-v1
        eval_freq: 1000
        n_eval_steps: 20000
        log_path: logs/value
