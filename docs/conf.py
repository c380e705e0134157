from brian2_gradsyn import __version__

project = "brian2_gradsyn"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
# The groups of train's keywords.
groups = "The run", "The direction", "The steps", "Constraints", "Validation", "Watching and resuming"
napoleon_custom_sections = [(title, "params_style") for title in groups]
default_role = "literal"
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_title = project
html_show_copyright = False
