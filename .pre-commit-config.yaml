# The project's own pinned tools, so that a commit is checked as CI checks it.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import contract
        entry: make lint
        language: system
        types: [python]
        pass_filenames: false
