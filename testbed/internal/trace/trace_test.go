package trace

import (
	"bytes"
	"compress/gzip"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/units"
)

const ms = time.Millisecond

const wireshark = `"No.","Time","Source","Destination","Protocol","Length","Info"` + "\n"

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

var forms = map[string]string{
	"plain":        "time,size\n0,200\n0.02,1500\n0.04,10\n",
	"no header":    "5 200\n5.02   1500\n\n# a note\n5.04 10",
	"Windows":      "\ufeffTime (s);Size\r\n0;200\r\n0,02;1500\r\n0,04;10\r\n;\r\n",
	"milliseconds": "bytes\ttime_ms\n200\t0\n1500\t20\n10\t40\n",
	"bits":         "time,size (bits)\n0,1600\n0.02,12000\n0.04,80\n",
	"gzip":         zipped("time,size\n0,200\n0.02,1500\n0.04,10\n"),
	"Wireshark":    wireshark + `"1","0.0","a","b","RTP","214","PT=96, Seq=1"` + "\n" + `"2","0.02","a","b","UDP","1514","4000 → 5004"` + "\n" + `"3","0.04","a","b","RTP","42","c"`,
	"Wireshark on any interface, by the clock": wireshark + `"1","23:10:05.000000","::1","::2","UDP","220","4000 → 5004 Len=152"` + "\n" +
		`"2","23:10:05.020000","::1","::2","UDP","1520","4000 → 5004 Len=1452"` + "\n" + `"3","23:10:05.040000","::1","::2","UDP","30","4000 → 5004"`,
	"tshark":                 "frame.time_epoch\tframe.len\n1766182000.000000001\t214\n1766182000.040000001\t42\n1766182000.020000001\t1514\n",
	"tshark with no header":  "1766182000.000000000\t214\n1766182000.020000000\t1514\n1766182000.040000000\t42\n",
	"tshark's ip.len, dates": "frame.time\tframe.len\tip.len\nJan  2, 2026 10:00:00.000 UTC\t1\t200,150\nJan  2, 2026 10:00:00.010 UTC\t42\t\nJan  2, 2026 10:00:00.020 UTC\t1\t1500\nJan  2, 2026 10:00:00.040 UTC\t1\t28\n",
}

func TestTables(t *testing.T) {
	want := []Packet{{0, 200}, {20 * ms, 1500}, {40 * ms, 44}}
	for name, text := range forms {
		got, err := Parse("t.csv", []byte(text), "")
		if err != nil || !slices.Equal(got.Packets, want) || got.Period != 60*ms || got.Rate != units.RateOf(1744, 60*ms) || (got.Remarks != nil) != (name == "tshark with no header") {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestALargePacketGoesInPieces(t *testing.T) {
	got, err := Parse("t.csv", []byte("0,1600\n1,200"), "")
	if err != nil || !slices.Equal(got.Packets, []Packet{{0, 1500}, {0, 100}, {time.Second, 200}}) || len(got.Remarks) != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
}

var frameForms = map[string]string{
	"ns-3":                   "# Frame No.\tFrametype\tTime[ms]\tLength [byte]\n1\tI\t0\t3000\n2\tP\t40\t500\n3\tB\t80\t100\n",
	"in the order of coding": "1 I 0 3000\n2  P 80 500\n3 B 40 100\n",
	"EvalVid":                "1\tH\t3000\t3\t0.000\n2\tP\t500\t1\t0.040\n3\tB\t100\t1\t0.080\n",
	"ffprobe":                "packet,0.000000,3000,K__\npacket,0.080000,500,___\npacket,0.040000,100,___\n",
}

func TestVideoFrames(t *testing.T) {
	want := []Packet{{0, 1500}, {0, 1500}, {0, 84}, {40 * ms, 528}, {80 * ms, 128}}
	for name, text := range frameForms {
		if got, err := Parse("t.dat", []byte(text), ""); err != nil || !slices.Equal(got.Packets, want) || got.Period != 120*ms {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

// twoWay has three packets of 228 bytes one way, and four of 128 back.
func twoWay(t testing.TB) []byte {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	_ = w.WriteFileHeader(1500, layers.LinkTypeRaw)
	hosts, ports := []net.IP{{198, 18, 0, 1}, {198, 18, 3, 2}}, []layers.UDPPort{4000, 5004}
	for i := range 7 {
		from, packet := (i+1)%2, gopacket.NewSerializeBuffer()
		err := gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true},
			&layers.IPv4{Version: 4, Protocol: layers.IPProtocolUDP, SrcIP: hosts[from], DstIP: hosts[1-from]},
			&layers.UDP{SrcPort: ports[from], DstPort: ports[1-from]}, make(gopacket.Payload, 200-100*from))
		n := len(packet.Bytes())
		if err != nil || w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(int64(1+i), 0), CaptureLength: n, Length: n}, packet.Bytes()) != nil {
			t.Fatal(err)
		}
	}
	return file.Bytes()
}

func TestSeveralFlows(t *testing.T) {
	table := wireshark
	for i := range 7 {
		table += []string{`"1","` + string(rune('0'+i)) + `","198.18.3.2","198.18.0.1","UDP","142","5004 → 4000 Len=100"`, `"1","` + string(rune('0'+i)) + `","198.18.0.1","198.18.3.2","UDP","242","4000 → 5004 Len=200"`}[i%2] + "\n"
	}
	for _, file := range []string{string(twoWay(t)), zipped(string(twoWay(t))), table} {
		for pattern, want := range map[string]int{"": 3, "all": 7, "198.18.3.2": 4, "* > *:5004": 3, "198.18.3.2:5004 > 198.18.0.1:4000": 4} {
			got, err := Parse("t", []byte(file), pattern)
			if err != nil || len(got.Packets) != want || (got.Remarks != nil) != (pattern == "") {
				t.Fatalf("%q: got %+v, %v", pattern, got, err)
			}
			if pattern == "" && !strings.Contains(got.Remarks[0], "only the largest is sent: 198.18.0.1:4000 > 198.18.3.2:5004, with 3 of the 7") {
				t.Error(got.Remarks)
			}
		}
		if _, err := Parse("t", []byte(file), "198.18.9.9"); err == nil || !strings.Contains(err.Error(), `such as ["198.18.0.1:4000 > 198.18.3.2:5004"`) {
			t.Errorf("a flow that is not there: %v", err)
		}
	}
}

func TestBadTables(t *testing.T) {
	for text, want := range map[string]string{
		"when,size\n0,1\n":                             `t.csv:1: none of the columns ["when" "size"] is the time`,
		"time,size (kB)\n0,1\n":                        `t.csv:1: none of the columns ["time" "size (kB)"] is the size`,
		wireshark + `"1","0","a","b","UDP","1,214",""`: `t.csv:2: "1,214" is not a size`,
		"0,200\n0,5,200\n":                             "t.csv:2: the row has 3 cells",
		"time,size\n1,200\n0.5,200":                    "t.csv:3: the time is earlier",
		"time;size\n0;200\n1;1.500":                    `t.csv:3: "1.500" is not a size`,
		"time,size\n0,200\nNaN,200":                    `t.csv:3: "NaN" is not a time`,
		"time,size\n0,200\n5m,200":                     `t.csv:3: "5m" is not a time`,
		"time,size\n0,200\n \n0,200\n":                 "t.csv: needs at least two packets",
		"1 I 0 3000\n2 P 40\n":                         "t.csv:2: the row is not like the first",
		zipped("0,200\n1,200\n")[:20]:                  "t.csv: cannot be unpacked",
		"0,200\n#N/A,200\n1,200\n":                     "t.csv:2: has a spreadsheet's error",
		"0,200\n#DIV/0!,200\n1,200\n":                  "t.csv:2: has a spreadsheet's error",
		"0,200\n1,200\n#####,200\n2,200\n":             "t.csv:3: has a spreadsheet's error",
	} {
		if _, err := Parse("t.csv", []byte(text), ""); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestDepth(t *testing.T) {
	// The largest burst spans the end of one round and the start of the next.
	tr := Trace{Packets: []Packet{{0, 1000}, {999 * ms, 1000}}, Period: time.Second}
	if got := tr.Depth(80 * units.Kbit); got != 1990 {
		t.Errorf("got %v", got)
	}
}

func FuzzParse(f *testing.F) {
	for _, texts := range []map[string]string{forms, frameForms} {
		for _, text := range texts {
			f.Add([]byte(text), "")
		}
	}
	f.Add(twoWay(f), "* > *:5004")
	f.Fuzz(func(t *testing.T, data []byte, pattern string) {
		tr, err := Parse("t", data, pattern)
		if err != nil {
			return
		}
		var last time.Duration
		for _, p := range tr.Packets {
			if p.At < last || p.At > tr.Period || tr.Period <= 0 || p.Size < stream.MinPacket || p.Size > stream.MaxPacket {
				t.Fatalf("%+v after %v, in a period of %v", p, last, tr.Period)
			}
			last = p.At
		}
	})
}
