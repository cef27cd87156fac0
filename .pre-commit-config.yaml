# The hooks run the tools of the active environment, so that they agree with .ci/run.
# See CONTRIBUTING.md for the set-up.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^skmvgam/.*\.py$
        pass_filenames: false
      - id: quick-tests
        name: quick tests
        entry: pytest -q -n auto -m quick
        language: system
        stages: [pre-push]
        pass_filenames: false
        always_run: true
default_install_hook_types: [pre-commit, pre-push]
default_stages: [pre-commit]
