"""For mn: sudo mn --custom mininet/custom.py --topo parley,examples/uplink.yaml

More files may follow, and then agentless=HOST+HOST.
"""

import inspect
import os
import sys
from typing import Any

from mininet.net import Mininet as PlainMininet

# mn runs this text without a __file__.
sys.path.insert(0, os.path.dirname(os.path.abspath(inspect.getfile(lambda: None))))

from parley_mininet import ParleyError, Site, SiteNet, SiteTopo  # noqa: E402


def parley_topo(*files: str, agentless: str = "") -> SiteTopo:
    try:
        return SiteTopo(Site(files, [host for host in agentless.split("+") if host]))
    except ParleyError as error:
        sys.exit(str(error))


def Mininet(topo: Any = None, **options: Any) -> Any:
    """Takes the place of the class in mn."""
    return (SiteNet if isinstance(topo, SiteTopo) else PlainMininet)(topo, **options)


topos = {"parley": parley_topo}
