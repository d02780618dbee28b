// Runs one Verilated lane as an instrument would: samples come to the ADC port at a fixed pace, and never wait.
//
// Arguments: the number of channels, the clock cycles in a frame, the three addresses in `Controls`, and the frames at
// which the telemetry link is blocked and freed.
// Input, on stdin: the register writes that `Lane::load` reads, and then frames of one 16-bit sample a channel.
// Output, on stdout: the packets.

#include "lane.h"

int main(int count, char** arguments) try {
  if (count != 8) throw std::runtime_error("seven arguments are needed");
  const auto number = [&](int index) { return static_cast<uint32_t>(std::stoul(arguments[index])); };
  std::vector<uint16_t> frame(number(1));
  const double cycles = std::stod(arguments[2]);
  const uint32_t blocked = number(6), freed = number(7);
  if (cycles < frame.size()) throw std::runtime_error("the ADC port takes at most a sample a cycle");
  VerilatedContext context;
  context.randReset(2);
  context.randSeed(1);
  Lane lane(&context, {number(3), number(4), number(5)});

  lane.load(stdin);
  for (uint64_t index = 0; std::fread(frame.data(), 2 * frame.size(), 1, stdin) == 1; index++) {
    lane.link_open = index < blocked || index >= freed;
    lane.convert(frame, false, cycles);
  }
  lane.finish(frame, cycles);
#if VM_COVERAGE
  context.coveragep()->write();
#endif
  return std::fwrite(lane.sent.data(), 1, lane.sent.size(), stdout) != lane.sent.size() || std::fflush(stdout);
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
