"""Writers of made-up HDF5 files, and of the FITS records of the X-IFU's simulators."""

import h5py
import numpy as np
from astropy.io import fits


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)
    return path


def write_records(path, rows, form="U", table="RECORDS", extend=None, **keys):
    """Write `rows` of (time, samples, pixel). `form` is FITS's letter for the samples, with U for unsigned 16 bits."""
    times, samples, pixels = zip(*rows, strict=True)
    if form == "U":
        adc = fits.Column("ADC", f"{len(samples[0])}I", bzero=32768, array=np.array(samples, "u2"))
    else:
        adc = fits.Column("ADC", form if form[0] in "PQ" else f"{len(samples[0])}{form}", array=list(samples))
    columns = [fits.Column("TIME", "1D", array=times), adc, fits.Column("PIXID", "1J", array=pixels)]
    columns.append(fits.Column("PH_ID", "1PJ", array=[np.arange(n % 3 + 1) for n in range(len(rows))]))
    columns += [fits.Column("EXTEND", "1J", array=extend)] if extend else []
    primary = fits.PrimaryHDU(header=fits.Header(keys))
    fits.HDUList([primary, fits.BinTableHDU.from_columns(columns, name=table)]).writeto(path, overwrite=True)
    return path
