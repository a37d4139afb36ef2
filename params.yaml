# What `dvc repro` runs. `make figures PROFILE=… IMAGES=…` rewrites this file.
profile: smoke  # a file in profiles/
images: data/images  # your own pictures; while data/images has none, the profile's are used
package: src/asae  # the code that stages depend on
