"""Reading and writing of file formats that need no knowledge of a site.

`text` decodes what editors and spreadsheets save. `tables` (CSV) and `yaml_values` parse that text, and keep line
numbers for error messages, and `spreadsheet_ids` checks the ids in it. `recordings` reads and writes recorded MQTT
messages, on top of `recording_lines`. For what Aisleway stores itself, `packing` is the versioned binary format,
`durable` writes files safely, and `spool` queues data on disk for a server.
"""
