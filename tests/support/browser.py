"""Headless Chromium, as Debian packages it, cut off from all but loopback."""

import shutil
from contextlib import contextmanager

from selenium import webdriver

from tests.support.packages import need

FLAGS = (
    *("--headless=new", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1280,900"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
)


@contextmanager
def browser():
    """A Selenium driver."""
    need("chromium", "chromium-driver")
    driver = shutil.which("chromedriver")
    options = webdriver.ChromeOptions()
    for flag in FLAGS:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        yield page
