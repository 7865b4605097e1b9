package transport

import (
	"net"
	"net/netip"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

func TestNoRouteLeadsByAnInterfaceMadeAnew(t *testing.T) {
	testenv.Namespace(t)
	const plug = "link add name east up type veth peer name far\nlink set dev far up\naddress add 198.18.1.1/24 dev east\n"
	testenv.Batch(t, "ip", plug)
	east, err := net.InterfaceByName("east")
	if err != nil {
		t.Fatal(err)
	}
	routed := func(served ...net.Interface) bool {
		routes, err := newRouteCache(served)
		if err != nil {
			t.Fatal(err)
		}
		defer routes.close()
		_, found := routes.get(netip.MustParseAddr("198.18.1.2"))
		return found
	}
	if !routed(*east) {
		t.Error("there is no route by the first interface")
	}
	testenv.Batch(t, "ip", "link delete dev east\n"+plug)
	if served, other := routed(*east), routed(); served || !other {
		t.Errorf("a route is found by the old interface's daemon: %t; by others: %t", served, other)
	}
}
