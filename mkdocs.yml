site_name: drcbf-gym
strict: true
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters:  # the last lists the members that only the library's own modules use
              - "!^_[^_]"
              - "!^(answer|arguments|certificate|changed|extended|filter_state|fitted_to|invariant\
                |layout|measured|on_measured_states|project|reads|remembers|set_up|snapshots|step_reach\
                |trace_doubt|traced_margins|why_unfit|why_unguaranteed|with_inputs)$"
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - install.md
  - Tutorial: tutorial.md
  - Environments:
      - car.md
      - drive-cycles.md
      - drones.md
  - Safety:
      - own-environment.md
      - design.md
      - robots.md
      - imperfect.md
      - moving.md
      - highway.md
      - filter.md
      - extending.md
      - proving.md
      - guarantee.md
      - paper.md
  - Agents:
      - training.md
      - learning.md
      - evaluating.md
      - other-trainers.md
      - safety-gymnasium.md
  - Reference:
      - reference.md
      - glossary.md
      - errors.md
      - formats.md
      - performance.md
      - architecture.md
