# Jobs side by side on this machine, which share its cores equally.
defaults: [joblib, _self_]

n_jobs: 2
batch_size: "1"
