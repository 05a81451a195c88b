site_name: streamid
strict: true
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
extra_css: [tables.css]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - Tutorials: [tutorials/few-pmus.md, tutorials/smart-meters.md, tutorials/daemon.md]
  - Guides:
      - guides/pmus.md
      - guides/smart-meters.md
      - guides/results.md
      - guides/operations.md
      - guides/development.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/configuration.md
      - reference/python.md
      - reference/recordings.md
      - reference/inputs.md
      - reference/records.md
      - reference/mqtt.md
      - reference/bridge.md
      - reference/estimate.md
      - reference/events.md
      - reference/voltages.md
      - reference/export.md
      - reference/meter-faults.md
      - reference/monitoring.md
      - reference/state.md
      - reference/simulator.md
  - Method and figures:
      - method/estimator.md
      - method/findings.md
      - method/accuracy.md
      - method/real-data.md
      - method/speed.md
      - method/paper.md
