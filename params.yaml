# What `dvc repro` runs. `make figures PROFILE=… IMAGES=…` rewrites this file.
profile: demo  # a file in profiles/
images: data/images  # your own pictures; while data/images has none, the profile's are used
linked: ""  # a digest of the pictures if some lie in linked folders, which DVC cannot watch
package: src/asae  # the code that stages depend on
