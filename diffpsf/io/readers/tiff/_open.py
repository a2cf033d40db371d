"""Opening a TIFF with the reader for the program that wrote it, and combining all of its headers.

An `ImageSource` is one image, described but not yet read. OME is the Open Microscopy Environment, whose
XML may describe a set of files. LSM is Zeiss's format, and STK and MetaSeries are MetaMorph's.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from tifffile import TiffFile

from ...._errors import FileError
from ..._source import ImageSource, existing_path
from . import _ome as ome
from . import _vendors as vendors
from ._container import open_checked_tiff, source_from_pages
from ._generic import add_standard_tags, imagej_source, plain_sources, with_imagej_calibration


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[list[ImageSource]]:
    with open_checked_tiff(path) as tiff, ome.TiffSet(path, tiff) as files:
        sources, missing_xml = [], None
        if ome.is_ome_xml(description := tiff.pages.first.description):
            root, uuid = ome.find_full_ome_xml(path, description)
            if isinstance(root, Path):  # A path is returned if the file with the XML is missing.
                missing_xml = root.name
            else:
                sources = ome.ome_sources(root, files, uuid)
        sources = sources or _sources_without_ome(tiff)
        if missing_xml and not (tiff.is_imagej or vendors.is_micromanager(tiff)):
            for source in sources:  # Reading raises this error, unless the user names the axes.
                source.axes_error = f"is described by {missing_xml}, which is not in its folder"
        yield [_with_other_headers(source, tiff, len(sources) == 1) for source in sources]


@contextlib.contextmanager
def open_single_plane(path: Path) -> Iterator[ImageSource]:
    """Open one file of a stack saved as a file per plane. Its header may describe the whole stack."""
    with open_checked_tiff(existing_path(path)) as tiff:
        page = tiff.pages.first
        # STK and large ImageJ files keep a stack of planes behind a single page.
        stack_bytes = (tiff.imagej_metadata or {}).get("images", 1) * page.nbytes
        is_raw_stack = page.is_final and (  # A "final" page is contiguous and needs no decoding.
            page.nbytes < stack_bytes <= tiff.filehandle.size - page.dataoffsets[0]
        )
        is_stk_stack = tiff.is_stk and (tiff.stk_metadata or {})["NumberPlanes"] > 1
        if is_stk_stack or is_raw_stack or any(not p.aspage().is_reduced for p in tiff.pages[1:2]):
            raise FileError(f"{path} is a stack, not a plane. Give each file, not their folder.")
        if tiff.is_metaseries:
            source = vendors.metaseries_source(tiff)
        else:
            source = source_from_pages(tiff, axes="", sizes=())  # One page has no leading axes.
            if ome.is_ome_xml(page.description):
                root = ome.parse_ome_xml(path, page.description)
                for image in root.findall("{*}Image")[:1]:
                    for pixels in image.findall("{*}Pixels")[:1]:
                        ome.add_ome_metadata(source, root, image, pixels)
        yield _with_other_headers(source, tiff, is_only_image=True)


@contextlib.contextmanager
def open_ome_companion(path: Path) -> Iterator[list[ImageSource]]:
    """Yield the images of a set of TIFFs, given the separate OME-XML file that describes the set."""
    with ome.TiffSet(path) as files:  # `opened_uuid` identifies an opened TIFF, but `path` is XML.
        yield ome.ome_sources(ome.parse_ome_xml(path, path.read_bytes()), files, opened_uuid=None)


def _sources_without_ome(tiff: TiffFile) -> list[ImageSource]:
    if vendors.is_micromanager(tiff):
        return [vendors.micromanager_source(tiff)]
    if tiff.is_lsm:
        return [vendors.lsm_source(tiff)]
    if tiff.is_imagej:
        return [imagej_source(tiff)]
    if tiff.is_stk:
        return [vendors.stk_source(tiff)]
    if tiff.is_metaseries:
        return [vendors.metaseries_source(tiff)]
    if settings := vendors.scanimage_settings(tiff.pages.first):
        return [vendors.scanimage_source(tiff, settings)]
    return plain_sources(tiff)


def _with_other_headers(source: ImageSource, tiff: TiffFile, is_only_image: bool) -> ImageSource:
    """Fill in missing metadata. The first page's tags count only if the file has no other image."""
    vendors.add_micromanager_metadata(source, tiff)
    if tiff.is_imagej and (is_only_image or vendors.is_micromanager(tiff)):
        source = with_imagej_calibration(source, tiff)
    if is_only_image:
        add_standard_tags(source, tiff.pages.first)
    return source
