"""Runs the stages on recordings instead of live messages.

`locate` is the driver that feeds recordings to a pipeline. `smooth` runs it twice, so that positions can use later
readings too. `evaluate` scores its positions against the truth, and `tune` searches a method's settings by that error.
`surveys` and `steps` use only the ingest stage and step detection, to read a survey for calibration and to list a
phone's steps. `api` offers `locate` as a Python function.
"""
