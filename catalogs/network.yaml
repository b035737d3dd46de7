# From `lidararray catalog hillside coast --out catalogs/network.yaml`, cut down to two products a station.
# examples/catalog_access.py makes the two archives.
version: 2
metadata:
  stations:
  - coa
  - hil
aliases:
  hil/klett_355: hil/klett_355
  hil/raman_355: hil/raman_355
  coa/klett_355: coa/klett_355
  coa/raman_355: coa/raman_355
entries:
  hil/klett_355:
    reader: intake.readers.readers:XArrayDatasetReader
    kwargs:
      args:
      - '{data(a33a3714543ad8c3)}'
      chunks:
        time: 4320
    output_instance: xarray:Dataset
    metadata:
      station: hil
      station_name: Hillside
      latitude: 46.5
      longitude: 11.2
      station_altitude: 340.0
      kind: product
      product: klett_355
      variant: null
      method: klett
      wavelength: 354.7
      start: '2024-03-01'
      end: '2024-03-02'
    user_parameters: {}
  hil/raman_355:
    reader: intake.readers.readers:XArrayDatasetReader
    kwargs:
      args:
      - '{data(aaa99fed1253a1d5)}'
      chunks:
        time: 4320
    output_instance: xarray:Dataset
    metadata:
      station: hil
      station_name: Hillside
      latitude: 46.5
      longitude: 11.2
      station_altitude: 340.0
      kind: product
      product: raman_355
      variant: null
      method: raman
      wavelength: 354.7
      start: '2024-03-01'
      end: '2024-03-02'
    user_parameters: {}
  coa/klett_355:
    reader: intake.readers.readers:XArrayDatasetReader
    kwargs:
      args:
      - '{data(25993f639260b5c9)}'
      chunks:
        time: 4320
    output_instance: xarray:Dataset
    metadata:
      station: coa
      station_name: Coast
      latitude: 43.7
      longitude: 10.3
      station_altitude: 15.0
      kind: product
      product: klett_355
      variant: null
      method: klett
      wavelength: 354.7
      start: '2024-03-01'
      end: '2024-03-02'
    user_parameters: {}
  coa/raman_355:
    reader: intake.readers.readers:XArrayDatasetReader
    kwargs:
      args:
      - '{data(31b18ec6df6a82a6)}'
      chunks:
        time: 4320
    output_instance: xarray:Dataset
    metadata:
      station: coa
      station_name: Coast
      latitude: 43.7
      longitude: 10.3
      station_altitude: 15.0
      kind: product
      product: raman_355
      variant: null
      method: raman
      wavelength: 354.7
      start: '2024-03-01'
      end: '2024-03-02'
    user_parameters: {}
data:
  a33a3714543ad8c3:
    datatype: intake.readers.datatypes:Zarr
    kwargs:
      url: '{CATALOG_DIR}/../hillside/products.zarr'
      root: klett_355
      storage_options: null
    metadata: {}
    user_parameters: {}
  aaa99fed1253a1d5:
    datatype: intake.readers.datatypes:Zarr
    kwargs:
      url: '{CATALOG_DIR}/../hillside/products.zarr'
      root: raman_355
      storage_options: null
    metadata: {}
    user_parameters: {}
  25993f639260b5c9:
    datatype: intake.readers.datatypes:Zarr
    kwargs:
      url: '{CATALOG_DIR}/../coast/products.zarr'
      root: klett_355
      storage_options: null
    metadata: {}
    user_parameters: {}
  31b18ec6df6a82a6:
    datatype: intake.readers.datatypes:Zarr
    kwargs:
      url: '{CATALOG_DIR}/../coast/products.zarr'
      root: raman_355
      storage_options: null
    metadata: {}
    user_parameters: {}
user_parameters: {}
