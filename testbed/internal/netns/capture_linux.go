package netns

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// capture writes what a tap sees to a pcap file until ctx ends.
func capture(ctx context.Context, t *tap, path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	buffer := bufio.NewWriterSize(file, 1<<20)
	w := pcapgo.NewWriterNanos(buffer)
	err = w.WriteFileHeader(maxFrame, layers.LinkTypeEthernet)
	write := func(frame []byte, at time.Time) {
		err = cmp.Or(err, w.WritePacket(gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	for ctx.Err() == nil && err == nil {
		time.Sleep(2 * time.Millisecond) // waking for every frame would take CPU from the run
		t.drain(write)
	}
	if err := errors.Join(err, buffer.Flush(), file.Close()); err != nil {
		return fmt.Errorf("capture to %s: %w", path, err)
	}
	return nil
}
