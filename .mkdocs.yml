site_name: lidararray
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - First run: index.md
  - Using it:
      - Your own station: station.md
      - Screening and check: screening.md
      - The health record: health.md
      - Reprocessing and variants: reprocessing.md
      - Undoing mistakes: mistakes.md
      - The chain in a notebook: notebook.md
      - Formats: formats.md
      - A cluster: cluster.md
      - Damage and repair: damage.md
      - Catalogs: catalogs.md
      - Validation: validation.md
      - Climatology: climatology.md
      - Export: export.md
      - Viewer and report: viewer.md
      - Simulator: simulator.md
  - Methods:
      - Pre-processing: preprocessing.md
      - Atmosphere: atmosphere.md
      - Klett and iterative: klett.md
      - Raman: raman.md
      - Guided extinction: guided.md
      - Uncertainty: uncertainty.md
      - Overlap: overlap.md
      - Merging, Ångström: derived.md
      - Clouds: clouds.md
      - Aerosol layers: layers.md
      - Depolarisation: depolarization.md
      - Layered retrieval: layered.md
      - Lidar constant: calibration.md
  - Figures:
      - Accuracy: accuracy.md
      - Speed: speed.md
  - Reference:
      - Station file: reference/station-file.md
      - Commands: reference/commands.md
      - Python: reference/python.md
      - Variables: reference/variables.md
      - Archive format: reference/archive.md
      - Architecture: architecture.md
