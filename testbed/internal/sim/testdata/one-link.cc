// One link of 10 Mbit/s with a round trip of 40 ms, in ns-3, for ns3_test.go.
// Usage: one-link SCHEME poisson|tcp SECONDS [ATTRIBUTE=VALUE...]
// It prints the utilisation, the share dropped, the mean wait in ms and the packets carried, after the first fifth of the time.
#include <cstdio>
#include <string>

#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/point-to-point-module.h>
#include <ns3/traffic-control-module.h>

using namespace ns3;

namespace {

Time warmup;
double carried, bytes, dropped, waited;

bool measured() { return Simulator::Now() >= warmup; }

// A queue disc reports a packet as it takes it from its queue, and then again if it drops it there.
void leaves(Ptr<const QueueDiscItem> item, double sign)
{
	if (!measured())
		return;
	carried += sign, bytes += sign * item->GetSize();
	waited += sign * (Simulator::Now() - item->GetTimeStamp()).GetSeconds();
}

void sendPoisson(Ptr<Socket> socket, Ptr<ExponentialRandomVariable> gaps)
{
	socket->Send(Create<Packet>(1500 - 28));
	Simulator::Schedule(Seconds(gaps->GetValue()), sendPoisson, socket, gaps);
}

} // namespace

int main(int argc, char **argv)
{
	const std::string scheme = argv[1], load = argv[2];
	const Time duration = Seconds(std::stod(argv[3]));
	const int flows = 5, port = 9;
	warmup = duration / 5;

	Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::TcpLinuxReno"));
	Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1460));
	Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(1 << 20));
	Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(1 << 20));
	Config::SetDefault("ns3::TcpSocket::DelAckTimeout", StringValue("40ms"));
	Config::SetDefault("ns3::TcpSocketBase::Timestamp", BooleanValue(false));
	Config::SetDefault("ns3::TcpSocketBase::MinRto", StringValue("200ms"));
	for (int i = 4; i < argc; i++) {
		std::string setting = argv[i];
		size_t equals = setting.find('=');
		Config::SetDefault("ns3::" + setting.substr(0, equals), StringValue(setting.substr(equals + 1)));
	}

	NodeContainer nodes(3);
	InternetStackHelper().Install(nodes);
	PointToPointHelper cable;
	cable.SetDeviceAttribute("DataRate", StringValue("10Gbps"));
	NetDeviceContainer access = cable.Install(nodes.Get(0), nodes.Get(1));
	cable.SetDeviceAttribute("DataRate", DataRateValue(DataRate(10e6 * 1502 / 1500))); // PPP has a header of 2 bytes
	cable.SetChannelAttribute("Delay", StringValue("20ms"));
	cable.SetQueue("ns3::DropTailQueue", "MaxSize", StringValue("1p"));
	NetDeviceContainer link = cable.Install(nodes.Get(1), nodes.Get(2));

	TrafficControlHelper control;
	control.SetRootQueueDisc("ns3::" + scheme + "QueueDisc", "MaxSize", StringValue("200p"));
	Ptr<QueueDisc> queue = control.Install(link.Get(0)).Get(0);
	using Item = Ptr<const QueueDiscItem>;
	queue->TraceConnectWithoutContext("Dequeue", Callback<void, Item>([](Item item) { leaves(item, +1); }));
	queue->TraceConnectWithoutContext("DropAfterDequeue", Callback<void, Item, const char *>([](Item item, const char *) { leaves(item, -1); }));
	queue->TraceConnectWithoutContext("Drop", Callback<void, Item>([](Item) { dropped += measured(); }));

	Ipv4AddressHelper addresses("198.18.0.0", "255.255.255.252");
	addresses.Assign(access);
	addresses.NewNetwork();
	InetSocketAddress sink(addresses.Assign(link).GetAddress(1), port);
	Ipv4GlobalRoutingHelper::PopulateRoutingTables();

	const std::string transport = load == "tcp" ? "ns3::TcpSocketFactory" : "ns3::UdpSocketFactory";
	PacketSinkHelper(transport, sink).Install(nodes.Get(2));
	for (int i = 0; i < flows; i++) {
		if (load == "tcp") {
			BulkSendHelper bulk(transport, sink);
			bulk.SetAttribute("SendSize", UintegerValue(14600));
			bulk.Install(nodes.Get(0)).Start(MilliSeconds(100 * i));
			continue;
		}
		Ptr<Socket> socket = Socket::CreateSocket(nodes.Get(0), UdpSocketFactory::GetTypeId());
		socket->Connect(sink);
		auto gaps = CreateObjectWithAttributes<ExponentialRandomVariable>("Mean", DoubleValue(flows * 1500 * 8 / 10.5e6));
		Simulator::Schedule(MilliSeconds(100 * i), sendPoisson, socket, gaps);
	}

	Simulator::Stop(duration);
	Simulator::Run();
	std::printf("%g %g %g %.0f\n", 8 * bytes / 10e6 / (duration - warmup).GetSeconds(), dropped / (dropped + carried), 1000 * waited / carried, carried);
}
