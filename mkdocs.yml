site_name: bipedjax
site_dir: build/site
use_directory_urls: false  # so that the built site opens from the disk
theme:
  name: readthedocs
  highlightjs: false  # it would load from the network
markdown_extensions:
  - toc:
      permalink: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - guides/certify.md
      - guides/policy.md
      - guides/robot.md
      - guides/extend.md
      - guides/python.md
      - guides/compare.md
      - guides/tune.md
      - guides/scale.md
      - guides/troubleshoot.md
  - Explanation:
      - explanation/method.md
      - explanation/guarantees.md
      - explanation/maps.md
      - explanation/surveys.md
      - explanation/tube.md
      - explanation/calibration.md
      - explanation/planning.md
      - explanation/footholds.md
      - explanation/digit.md
      - explanation/hardware.md
      - explanation/tuning.md
      - explanation/architecture.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/api.md
      - reference/elevation-files.md
      - reference/outputs.md
      - reference/terrains.md
      - reference/robots.md
      - reference/policies.md
      - reference/gradients.md
      - reference/kernels.md
  - results.md
  - glossary.md
