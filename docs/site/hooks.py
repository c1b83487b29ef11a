"""MkDocs rewrites the links of Markdown pages, but not those within a notebook."""

import re


def on_page_content(html, page, **_):
    if not page.file.src_uri.endswith(".ipynb"):
        return html
    html = re.sub(r'(href="(?!https?:)[^"#]*)README\.md', r"\1index.html", html)
    return re.sub(r'(href="(?!https?:)[^"#]*)\.(?:md|ipynb)', r"\1.html", html)
