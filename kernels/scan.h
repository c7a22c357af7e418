// A running sum in place, by one worker.
template <bool Reverse, class T> ROUTINE void scan(T* values, Size size) {
  T total = values[Reverse ? size - 1 : 0];
  for (Size j = 1; j < size; ++j) {
    T& value = values[Reverse ? size - 1 - j : j];
    value = total = total + value;
  }
}
