"""Telling which program wrote a TIFF, and gathering what all its headers state."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ...._types import Foreign
from ..._source import Source
from . import _ome as ome
from . import _ome_xml as xml
from ._container import from_pages, open_container
from ._imagej import imagej, with_imagej
from ._lsm import lsm
from ._metamorph import metaseries, stk
from ._micromanager import indexed, is_indexed, with_micromanager
from ._plain import baseline, plain
from ._scanimage import scanimage, settings


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[list[Source]]:
    with open_container(path) as tiff, ome.Files(path, tiff) as files:
        sources, missing = [], None
        if xml.is_ome(text := tiff.pages.first.description):
            root, uuid = ome.metadata(path, text)
            if isinstance(root, Path):
                missing = root.name
            else:
                sources = ome.images(root, files, uuid)
        sources = sources or _without_ome(tiff)
        if missing and not (tiff.is_imagej or is_indexed(tiff)):
            for source in sources:
                source.unclear = f"is described by {missing}, which is not in its folder"
        yield [_with_headers(source, tiff, len(sources) == 1) for source in sources]


@contextlib.contextmanager
def open_plane(path: Path) -> Iterator[Source | None]:
    """A file that is one plane, whatever stack its header remembers. None if it has more."""
    with open_container(path) as tiff:
        page = tiff.pages.first
        promised = (tiff.imagej_metadata or {}).get("images", 1) * page.nbytes
        several = (tiff.is_stk and tiff.stk_metadata["NumberPlanes"] > 1) or (
            page.is_final and page.nbytes < promised <= tiff.filehandle.size - page.dataoffsets[0]
        )
        if several or any(not other.is_reduced for other in tiff.pages[1:2]):
            yield None
        elif tiff.is_metaseries:
            yield _with_headers(metaseries(tiff)[0], tiff, True)
        else:
            source = from_pages(tiff, "", ())
            if xml.is_ome(page.description):
                root = xml.parse(path, page.description)
                for image in root.findall("{*}Image")[:1]:
                    for pixels in image.findall("{*}Pixels")[:1]:
                        xml.describe(source, root, image, pixels)
            yield _with_headers(source, tiff, True)


@contextlib.contextmanager
def open_companion(path: Path) -> Iterator[list[Source]]:
    """The OME-XML file of a set of TIFFs."""
    with ome.Files(path) as files:
        yield ome.images(xml.parse(path, path.read_bytes()), files, None)


def _without_ome(tiff: Foreign) -> list[Source]:
    if is_indexed(tiff):
        return indexed(tiff)
    if tiff.is_lsm:
        return lsm(tiff)
    if tiff.is_imagej:
        return imagej(tiff)
    if tiff.is_stk:
        return stk(tiff)
    if tiff.is_metaseries:
        return metaseries(tiff)
    if header := settings(tiff.pages.first):
        return scanimage(tiff, header)
    return plain(tiff)


def _with_headers(source: Source, tiff: Foreign, only: bool) -> Source:
    """The first page's tags are about the first image, so they count if it is the only one."""
    with_micromanager(source, tiff)
    if tiff.is_imagej and (only or is_indexed(tiff)):
        source = with_imagej(source, tiff)
    if only:
        baseline(source, tiff.pages.first)
    return source
