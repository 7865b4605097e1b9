package fifo

import "github.com/loadgate/loadgate/aqm"

// Limited is a marker in front of a buffer that holds so many packets, whatever their sizes.
type Limited struct {
	aqm.Marker
	Packets int
}

// PacketLimit returns a marker's scheme, and its buffer's limit or 0.
func PacketLimit(marker aqm.Marker) (scheme aqm.Marker, packets int) {
	if limited, ok := marker.(Limited); ok {
		return limited.Marker, limited.Packets
	}
	return marker, 0
}
