# A catalog of catalogs: each entry opens one archive's own catalog.yaml, so it never goes stale.
# examples/catalog_access.py makes the two archives.
version: 2
metadata: {}
user_parameters: {}
aliases:
  hillside: hillside
  coast: coast
entries:
  hillside:
    reader: intake.readers.readers:YAMLCatalogReader
    kwargs: {args: ["{data(hillside_file)}"]}
    output_instance: intake.readers.entry:Catalog
    metadata: {station: hil}
    user_parameters: {}
  coast:
    reader: intake.readers.readers:YAMLCatalogReader
    kwargs: {args: ["{data(coast_file)}"]}
    output_instance: intake.readers.entry:Catalog
    metadata: {station: coa}
    user_parameters: {}
data:
  hillside_file:
    datatype: intake.readers.datatypes:YAMLFile
    kwargs: {url: "{CATALOG_DIR}/../hillside/catalog.yaml"}
    metadata: {}
    user_parameters: {}
  coast_file:
    datatype: intake.readers.datatypes:YAMLFile
    kwargs: {url: "{CATALOG_DIR}/../coast/catalog.yaml"}
    metadata: {}
    user_parameters: {}
