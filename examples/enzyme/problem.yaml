# An enzyme that converts S to P while it loses its activity, at three levels of S. The data are
# simulated, with kcat = 0.3, Km = 1.5, kd = 0.03, extinction = 0.21 and sd_absorbance = 0.01.
format_version: 2.0.0
model_files:
  enzyme:
    language: sbml
    location: model.xml
parameter_files: [parameter.tsv]
observable_files: [observable.tsv]
condition_files: [condition.tsv]
experiment_files: [experiment.tsv]
measurement_files: [measurement.tsv]
