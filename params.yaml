# What `dvc repro` runs. `make figures PROFILE=name IMAGES=folder` rewrites this file.
profile: demo  # a file in profiles/
images: data/images  # your own pictures; while data/images has none, the profile's are used
