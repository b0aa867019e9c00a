# The measurements are simulated: kcat = 0.4, Km = 1.5, decay = 0.05 and blank = 0.2,
# with normal noise of sd = 0.1.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [simulated_measurements.tsv]
