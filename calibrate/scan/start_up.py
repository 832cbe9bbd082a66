"""Loading no more than a scan needs, in a process that is ours alone."""

from calibrate.formats.clouds.open3d_library import leave_out_web_viewer, load_open3d


def load_pipeline() -> None:
    leave_out_web_viewer()
    load_open3d()
    import calibrate.scan.pipeline  # noqa: F401
